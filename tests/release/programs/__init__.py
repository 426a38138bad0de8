"""Programs as a user of the release wrote them. They run under it and under today's code.

If one fails today, mend cspi and not the program. None may import from tests/support.
"""
