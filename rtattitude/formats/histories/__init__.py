"""Files of attitude against time: writing, reading and comparing them."""
