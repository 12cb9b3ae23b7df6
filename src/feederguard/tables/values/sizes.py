"""Powers that no grid of this size could carry are a mistake of unit."""

from pathlib import Path

import numpy as np

from feederguard._base.arrays import FloatArray
from feederguard.errors import TableError, warn
from feederguard.tables.model import TimeTable

# Units lie a factor of 1,000 apart, and a customer seldom draws ten times what the grid states.
_ABSURD_FACTOR = 100.0
_TINY_FACTOR = 0.003
# A drop of this size, by the linear model, is past the collapse of any feeder.
_ABSURD_DROP_PU = 1.0


def check_profile_size(
    table: TimeTable, path: Path | str, nominal_mw: FloatArray, drop_pu_per_mw: FloatArray
) -> None:
    """Refuse profiles that are absurdly large for their grid, and warn of absurdly small ones.

    Args:
        table: What `read_profiles` returned.
        path: Its file, for the message.
        nominal_mw: For each port, the size of the loads and generators that the grid states.
        drop_pu_per_mw: For each port, how far its own consumption lowers its voltage.

    Raises:
        TableError: If most customers' usual power would collapse their voltage, or if it is a
            hundred times what the grid states and their sum would.
    """
    for channel, large, small in (("p_mw", "MW", "kW"), ("q_mvar", "Mvar", "kvar")):
        if channel not in table.values:
            continue
        size = np.abs(table.values[channel])
        counts = (size > 0).sum(axis=0)
        listed = counts > 0
        if not listed.any():
            continue
        # A wrong unit scales every value, so a few huge ones are taken as meant.
        size[~(size > 0)] = np.inf
        size.sort(axis=0)
        usual = size[(counts[listed] - 1) // 2, listed]
        drops_pu, stated = usual * np.abs(drop_pu_per_mw[listed]), nominal_mw[listed].sum()
        against = f", where the grid states {stated / len(usual):.3g} MW" if stated else ""
        found = f"{path}: {channel}: its customers usually have {usual.mean():.3g} {large}{against}"
        far_above = stated > 0 and usual.sum() > _ABSURD_FACTOR * stated
        if (drops_pu.sum() if far_above else np.median(drops_pu)) > _ABSURD_DROP_PU:
            raise TableError(
                f"{found}. This grid cannot carry that, so the unit is probably wrong. Add "
                f'[{small}] or [{small[1:]}] to the headings, or set tables.unit = "{small}" for '
                'those without a unit; for a register, set tables.energy = "cumulative".'
            )
        if far_above or (channel == "p_mw" and usual.sum() < _TINY_FACTOR * stated):
            warn(f"{found}; check the unit, such as [{small}], in the headings or in tables.unit")
