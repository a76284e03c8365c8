"""Tables and target lists, as people save them."""
