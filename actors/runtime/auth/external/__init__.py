"""Has PAM or an LDAP server judge a client's password."""
