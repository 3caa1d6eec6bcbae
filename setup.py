"""Maps the three source folders into the `pgbaton` package."""

from setuptools import setup

FOLDERS = ("actors", "admin", "protocol")

setup(
    package_dir={f"pgbaton.{folder}": folder for folder in FOLDERS},
    packages=[f"pgbaton.{folder}" for folder in FOLDERS],
)
