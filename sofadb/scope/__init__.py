"""What one caller can read of a database: all of it, or under sharing a member's part.

A member reads through a `MemberReader`, which shows the store as it would be if nothing else were
in it. Listings, feeds and queries therefore need no rules of their own, and cannot forget one.
"""
