"""The declared `Policy`, and our own policies: tables of gains, and the random one."""
