"""The actors of the live loop, and the hosts that run them."""
