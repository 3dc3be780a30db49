"""The control: a *place* where it acts, times a *span* that is a free field or fixed shapes."""
