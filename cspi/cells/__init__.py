"""One column's cells as numbers, labels or dates, for reviews and for serving alike."""
