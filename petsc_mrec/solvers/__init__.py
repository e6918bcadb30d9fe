"""Every way to apply an inverse."""
