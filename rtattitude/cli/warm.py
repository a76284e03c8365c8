"""`rtattitude warm`."""

from rtattitude.cli.options import ConfigName
from rtattitude.errors import InputError


def warm(config: ConfigName) -> None:
    """Compile and build all that a config needs, so that `run` is ready at once."""
    from rtattitude.config.settings import load_config
    from rtattitude.service.warm_up import fill_caches

    if not fill_caches(load_config(config)):
        raise InputError(
            "what was compiled and built could not be kept. Set RTATTITUDE_CACHE, "
            "and NUMBA_CACHE_DIR if it is set, to a folder that can be written."
        )
    print(f"all that {config} needs is in the caches")
