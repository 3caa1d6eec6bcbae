"""Run as a program, because Django's settings are global to a process."""

import sys
from urllib.parse import urlsplit

import django
from django.conf import settings
from django.core.management import call_command
from django.db import connection

from tests.compat.moving import change_backend


def value_of(sql):
    with connection.cursor() as cursor:
        cursor.execute(sql)
        return cursor.fetchone()[0]


def main(address):
    database = {
        "ENGINE": "django.db.backends.postgresql",
        "NAME": address.path[1:],
        "USER": address.username,
        "PASSWORD": address.password,
        "HOST": address.hostname,
        "PORT": address.port,
        "TIME_ZONE": "Asia/Tokyo",
        "OPTIONS": {"options": "-c search_path=django"},
    }
    apps = [f"django.contrib.{app}" for app in ("auth", "contenttypes", "sessions")]
    settings.configure(DATABASES={"default": database}, INSTALLED_APPS=apps, USE_TZ=True)
    django.setup()
    from django.contrib.auth.models import User

    call_command("migrate", verbosity=0)
    change_backend(value_of)
    names = [f"user{number:03}" for number in range(100)]
    User.objects.bulk_create(User(username=name) for name in names)
    # Outside a transaction this is a cursor WITH HOLD.
    for name, user in zip(names, User.objects.order_by("id").iterator(chunk_size=7), strict=True):
        assert user.username == name
        assert value_of("SELECT count(*) FROM pg_cursors WHERE is_holdable") == 1
    change_backend(value_of)
    assert value_of("SHOW TimeZone") == "Asia/Tokyo"


if __name__ == "__main__":
    main(urlsplit(sys.argv[1]))
