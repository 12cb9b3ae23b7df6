"""From a meter's series to values in per unit, MW and Mvar."""
