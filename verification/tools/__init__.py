"""What the studies share: timing, tables, a forward run, and the HUM method for comparison."""
