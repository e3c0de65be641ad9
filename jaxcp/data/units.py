"""The way back from the standardised data and columns to the caller's units."""

import numpy as np

from jaxcp.data.prepared import PreparedSeries
from jaxcp.kernels.numerics import AnyArray, pytree


@pytree
class Units:
    """y = centre + scale × (the modelled values), for each response.

    `column_scale` is what each column of the design was divided by.
    """

    centre: AnyArray
    scale: AnyArray
    column_scale: AnyArray

    def coefficients(self, modelled: AnyArray) -> AnyArray:
        """Coefficients of shape (regimes, columns, responses), per unit of each regressor.

        Trends and covariates stay measured from their centres.
        """
        is_level = (np.arange(len(self.column_scale)) == 0)[None, :, None]
        scaled = modelled * self.scale[None, None] + is_level * self.centre[None, None]
        return scaled / self.column_scale[None, :, None]


def units_of(prepared: PreparedSeries, standardised: bool = True) -> Units:
    """The units of a series; counts and states are not `standardised`."""
    centre, scale = (prepared.centre, prepared.scale) if standardised else (0.0, 1.0)
    column_scale = np.array([column.scale for column in prepared.columns])
    return Units(np.atleast_1d(centre), np.atleast_1d(scale), column_scale)
