"""RS256 JSON Web Tokens in place of passwords.

In loaded settings, the key's PEM text has replaced the path after each prefix. PyJWT is imported
on first use, because it is slow to import and few configs need it.
"""

import time
from functools import cached_property
from typing import Any

PUBLIC_KEY_PREFIX = "jwt-pkey-fpath:"
PRIVATE_KEY_PREFIX = "jwt-priv-key-fpath:"
_ALGORITHM = "RS256"
_LIFETIME_S = 120
_MIN_KEY_BITS = 2048
_CLOCK_SKEW_S = 60
# Claims that decide nothing here may have any form.
_CHECKS: Any = {"require": ["exp"]} | {
    f"verify_{claim}": False for claim in ("aud", "iat", "sub", "jti")
}


class TokenKey:
    def __init__(self, pem: str) -> None:
        self._pem = pem

    @classmethod
    def of(cls, secret: str | None, prefix: str) -> "TokenKey | None":
        return cls(secret.removeprefix(prefix)) if secret and secret.startswith(prefix) else None

    @cached_property
    def _key(self) -> Any:
        import jwt

        return jwt.get_algorithm_by_name(_ALGORITHM).prepare_key(self._pem)

    def is_usable(self, private: bool) -> bool:
        import jwt
        from cryptography.exceptions import UnsupportedAlgorithm
        from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey, RSAPublicKey

        try:
            key = self._key
        except (jwt.PyJWTError, UnsupportedAlgorithm, ValueError, TypeError):
            return False
        is_right_half = isinstance(key, RSAPrivateKey if private else RSAPublicKey)
        return is_right_half and key.key_size >= _MIN_KEY_BITS

    def accepts(self, token: bytes, user: str) -> bool:
        import jwt

        try:
            claims = jwt.decode(
                token, self._key, [_ALGORITHM], options=_CHECKS, leeway=_CLOCK_SKEW_S
            )
            # Skew spoils a token that was just made. It is no reason to let one outlive its term.
            is_current = int(claims["exp"]) > time.time()
        except (jwt.PyJWTError, ValueError, TypeError, OverflowError, RecursionError):
            return False
        return is_current and bool(claims.get("preferred_username") == user)

    def issue(self, user: str) -> str:
        import jwt

        claims = {"preferred_username": user, "exp": int(time.time()) + _LIFETIME_S}
        return jwt.encode(claims, self._key, _ALGORITHM)
