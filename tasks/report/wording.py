"""Numbers as a reader of a page would write them."""

from cspi.text import amount


def signed(value: float) -> str:
    return f"+{amount(value)}" if value > 0 else amount(value).replace("-", "−")
