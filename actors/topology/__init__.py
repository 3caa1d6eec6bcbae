"""Which routes, pools and caps the settings call for."""
