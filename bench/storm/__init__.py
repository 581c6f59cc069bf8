"""SIGKILLs busy, meddling workers at random moments, and counts what that costs the others.

Every value carries a checksum of its key and contents. Each worker notes the writes that returned
in a ledger outside the cache, so a reader can tell a stale or lost entry from a current one. The
seed fixes the victims, the pauses, the meddling and the operations; where a kill lands is up to
the scheduler.
"""
