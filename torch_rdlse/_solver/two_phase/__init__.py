"""One foreground and one background under any model: the automatic settings of ``segment``."""
