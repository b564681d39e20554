"""The fault that ends all of an agent's runs."""

from iclq_gym.errors import InputError


class BrokenRule(InputError):
    """An agent or its settings have a fault that each of its runs would have, so none goes on."""
