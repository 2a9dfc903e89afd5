"""``restore``: choosing a method, defects, tiles and diagnostics. Unlike the layer, it looks at values."""
