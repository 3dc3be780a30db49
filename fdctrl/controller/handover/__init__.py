"""A controller in the formats that other programs and devices read."""
