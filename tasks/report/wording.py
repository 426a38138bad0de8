"""Numbers as a reader of a page would write them."""

from cspi.text import amount


def signed(value: float) -> str:
    return f"+{amount(value)}" if value > 0 else amount(value).replace("-", "−")


def percent(share: float) -> str:
    """Never rounded to "0%" or "100%" when a few units are on the other side."""
    if 1e-9 < share < 0.001:
        return "<0.1%"
    return ">99.9%" if 0.999 < share < 1 - 1e-9 else f"{share:.1%}".replace(".0%", "%")
