"""Lua for the operations that must look and write in one step. A ttl_ms of 0 never expires."""

# KEYS: the counter. ARGV: delta, the first value or "", ttl_ms. Replies with text, because Lua's
# numbers are doubles.
INCREMENT = """
if redis.call('EXISTS', KEYS[1]) == 1 then
    redis.call('INCRBY', KEYS[1], ARGV[1])
elseif ARGV[2] ~= '' then
    redis.call('SET', KEYS[1], ARGV[2])
    if ARGV[3] ~= '0' then redis.call('PEXPIRE', KEYS[1], ARGV[3]) end
end
return redis.call('GET', KEYS[1])
"""

# KEYS: the key, and perhaps its load mark. ARGV: the SHA-1 of the value seen or "", the new value,
# ttl_ms, "keep" to keep a deadline, and the mark's token. A load may also store over an absence.
SET_IF_UNCHANGED = """
local old = redis.call('GET', KEYS[1])
if KEYS[2] then
    if redis.call('GET', KEYS[2]) ~= ARGV[5] then return 0 end
    redis.call('DEL', KEYS[2])
end
if (old and redis.sha1hex(old) or '') ~= ARGV[1] and (old or not KEYS[2]) then return 0 end
if old and ARGV[4] == 'keep' then
    redis.call('SET', KEYS[1], ARGV[2], 'KEEPTTL')
elseif ARGV[3] ~= '0' then
    redis.call('SET', KEYS[1], ARGV[2], 'PX', ARGV[3])
else
    redis.call('SET', KEYS[1], ARGV[2])
end
return 1
"""

# KEYS: the key and its load mark. ARGV: a new token, the mark's ttl_ms. Replies with the token in
# force and the SHA-1 of the value or "".
BEGIN_LOAD = """
local token = redis.call('GET', KEYS[2]) or ARGV[1]
redis.call('SET', KEYS[2], token, 'PX', ARGV[2])
local old = redis.call('GET', KEYS[1])
return {token, old and redis.sha1hex(old) or ''}
"""
