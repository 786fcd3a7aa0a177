-- Sends the requests in a file, one "METHOD PATH BODY" a line, round and round.
-- They are formatted beforehand, so that wrk takes little processor time from the server.
-- Arguments: the file, and how many requests to skip. Paths continue the URL's own.

local requests = {}
local position = 0

function init(args)
  for line in io.lines(args[1]) do
    local method, path, body = line:match("^(%S+) (%S*) (.*)$")
    table.insert(requests, wrk.format(method, wrk.path .. path, nil, body ~= "" and body or nil))
  end
  position = tonumber(args[2])
  print("ready")
  io.stdout:flush()
end

function request()
  position = position % #requests + 1
  return requests[position]
end

function done(summary, latency)
  local errors = summary.errors
  print(string.format(
    '{"answers": %d, "refused": %d, "lost": %d, "seconds": %f, "p99_ms": %f}',
    summary.requests,
    errors.status,
    errors.connect + errors.read + errors.write + errors.timeout,
    summary.duration / 1e6,
    latency:percentile(99) / 1e3
  ))
end
