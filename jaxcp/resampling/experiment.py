"""One series, a statistic and a null: all that the engine needs for a p-value."""

from dataclasses import replace
from typing import Any, Protocol

from jaxtyping import Array, Float

from jaxcp.kernels.numerics.design import AnyArray
from jaxcp.kernels.numerics.pytree import pytree
from jaxcp.kernels.statistics.statistic import Observed, Statistic
from jaxcp.resampling.nulls import Null
from jaxcp.resampling.streams import Streams


class Replicator(Protocol):
    """A pytree that turns random streams into one or more values for each."""

    def replicate(self, streams: Streams) -> Float[Array, "values lanes"]: ...


@pytree
class Bootstrap:
    """A statistic, and its parts, on the draws of a fitted null."""

    statistic: Statistic
    null: Null

    def replicate(self, streams: Streams) -> Float[Array, "values lanes"]:
        """The values for one replicate per stream."""
        return self.statistic.values(self.null.draw(streams))


@pytree
class Experiment:
    """A statistic for the no-change `residuals`, and what to refer it to.

    `reference` is a null that is yet to be fitted, a replicator that needs no data, or None where
    a formula gives the p-value.
    """

    residuals: AnyArray
    statistic: Statistic
    reference: Null | Replicator | None

    def start(self) -> tuple[Observed, Replicator | None]:
        """The work on the one observed series, which the engine does first."""
        return self.observe(), self.replicator()

    def observe(self) -> Observed:
        """What the statistic finds in the data."""
        return self.statistic.observe(self.residuals)

    def replicator(self) -> Replicator | None:
        """The source of the null distribution."""
        if isinstance(self.reference, Null):
            return Bootstrap(self.statistic, self.reference.fitted())
        return self.reference


@pytree
class SieveExperiment(Experiment):
    """Replicates keep the data's candidate changes, and are centred but not refitted."""

    centring: Any

    def replicator(self) -> Replicator | None:
        scan = self.statistic.scan.with_fixed_candidates(self.residuals[:, None])  # type: ignore[attr-defined]
        fixed = replace(self, statistic=Statistic(scan, self.centring))
        return Experiment.replicator(fixed)
