"""Find the kernel of a blurred picture. Everything here works on one grey (H, W) plane."""
