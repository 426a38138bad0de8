"""The settings of a review, checked, and the files that hold them."""
