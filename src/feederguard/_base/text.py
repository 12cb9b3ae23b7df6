"""Numbers and names as they stand in a sentence."""


def counted(number: int, noun: str) -> str:
    """Write ``1 meter`` or ``1,200 meters``."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
