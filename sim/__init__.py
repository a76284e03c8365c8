"""The simulator: a gondola under a balloon, and the packets that its sensors would send.

It shares the packet definitions and the star catalogue with the service, and no geometry. Its
rotations are scipy's and its astrometry is ERFA's, so a sign error in the service can't cancel.
"""
