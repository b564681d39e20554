"""A diagnosis, as it is returned, printed and stored."""

from typing import TYPE_CHECKING

from iclq_agents.diagnosis.metrics import Metrics
from iclq_agents.diagnosis.text import diagnosis_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Diagnosis(Metrics):
    """Why a policy falls short. `diagnose` returns it. What does not apply is None.

    Printed, it gives the tables that `iclq diagnose` shows.

    Attributes:
        finding: A sentence on the largest fault.
        notes: What could not be measured and why, and what else bears on the metrics.
        gap: That of the policy without its noise, from the grid; None if it is infinite.
        relative: False if the optimal cost is 0. Then the gap is the excess cost itself.
        critic_bias: E[critic - true] / E|true|. Above 0, the critic overestimates.
        critic_error: E|critic - true| / E|true|.
        slope_cosine: For a critic of actions, the mean cosine between its slope and the true one.
        gradient_cosine: For an on-policy learner, the mean cosine between the gradient from one of
            its batches and the true policy gradient.
        outside_polytope: The share of the policy's actions that the environment has to project.
        outside_in_training: The same share, with the noise of exploration.
        values_error: The estimated error of the true values behind the critic's metrics.
        critic_bias_by_step: The bias at each step.
        critic_error_by_step: The error at each step.
        size_edges: The borders between ranges of |x|. The first range starts at 0, and the last
            has no end.
        critic_bias_by_size: The bias in each range; None in one that the policy never visits.
        critic_error_by_size: The error in each range.
        excess_by_size: The share of the excess cost that the actions in each range cause.
        data_by_size: The share of the training data in each range.
        data_source: "replay buffer"; "exploration", for episodes as the model explores now; or "own
            episodes", for a policy that is no SB3 model.

    Examples:
        >>> diagnosis = train("iclq/Box3-v0", "greedy").diagnose()
        >>> round(diagnosis.gap, 4), diagnosis.critic_bias, round(sum(diagnosis.excess_by_size), 6)
        (0.0066, None, 1.0)
    """

    def plot(self) -> "Figure":
        """Draw the excess cost beside the training data, and the critic's faults.

        Returns:
            A Matplotlib figure, which `savefig` writes.

        Examples:
            >>> train("iclq/Box3-v0", "greedy").diagnose().plot().savefig("diagnosis.png")
        """
        from iclq_agents.diagnosis.plot import plot_diagnosis  # Matplotlib is slow to import

        return plot_diagnosis(self)

    def __str__(self) -> str:
        return diagnosis_text(self)


class DiagnosisPoint(Diagnosis):
    """A diagnosis that was made during training, after so many steps."""

    steps: int
