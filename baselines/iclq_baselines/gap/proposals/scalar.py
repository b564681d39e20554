"""A scalar state is a single part."""

from iclq_baselines.gap.proposals.parts import PartsProposal

PROPOSAL = PartsProposal
