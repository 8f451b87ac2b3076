"""Figures as the terminal and the pages print them."""

_LEAST_FRACTION = 1e-6  # Python would write a smaller one's percentage with a power of ten.


def percent(fraction: float) -> str:
    """Spells a fraction as a percentage, to three digits, and never with a power of ten."""
    if fraction < _LEAST_FRACTION:
        return "under 0.0001%"
    return f"{100 * fraction:.{'3g' if fraction < 9 else '0f'}}%"
