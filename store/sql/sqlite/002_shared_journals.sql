-- Format 2: more kinds of entry, journals that several runs share, and payloads that were erased.
-- The tables of format 1 hold all of these. The new number keeps out a release that would take
-- them for damage, or would send again what another run has sent.

PRAGMA user_version = 2;
