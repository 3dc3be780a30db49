"""Small models of a `System`: a basis that grows, and the dense model on that basis."""
