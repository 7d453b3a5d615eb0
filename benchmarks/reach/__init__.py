"""Does AutoDAU find its own reach? Small heads on frozen features, so that seeds are cheap."""
