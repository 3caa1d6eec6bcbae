import asyncio
import threading

import pytest

from pgbaton.actors.runtime.postgres import credentials as credentials_module
from pgbaton.actors.runtime.postgres.credentials import Credentials, UnanswerableChallenge
from pgbaton.protocol.auth.passwords import derive_keys
from tests.support.login import credentials, on_uvloop


@on_uvloop
async def test_logins_share_one_derivation_off_the_loop_even_if_one_gives_up(monkeypatch):
    threads = []
    release = threading.Event()

    def held_derivation(*inputs):
        threads.append(threading.current_thread())
        release.wait(30)
        return derive_keys(*inputs)

    monkeypatch.setattr(credentials_module, "derive_keys", held_derivation)
    user = Credentials.plain("u", "secret")
    quitter, *others = [asyncio.create_task(user.server_scram_keys(b"salt", 9)) for _ in range(5)]
    await asyncio.sleep(0)
    quitter.cancel()
    await asyncio.wait([quitter])
    release.set()
    assert set(await asyncio.gather(*others)) == {derive_keys("secret", b"salt", 9)}
    assert len(threads) == 1
    assert threads[0] is not threading.current_thread()


def test_a_client_password_is_never_offered_for_another_role():
    with pytest.raises(UnanswerableChallenge, match='"role" has no password'):
        credentials("u", "secret", server_username="role").server_password()


@pytest.mark.parametrize("text", ["md5short", "SCRAM-SHA-256$4096:AAAA$AAAA:AAAA"])
def test_text_that_only_resembles_a_hash_is_a_plain_password(text):
    assert credentials("u", text).server_password() == text


def test_secrets_stay_out_of_reprs():
    assert "hunter2" not in repr(vars(credentials("u", "hunter2")))
    assert "b'" not in repr(derive_keys("hunter2", b"salt", 1))
