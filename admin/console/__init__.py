"""The admin console: virtual databases that answer SHOW and the operator's commands."""
