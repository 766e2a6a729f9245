// The API, with the token from the address that was printed.

const RETRY_MS = 1000;

function takeToken() {
  const given = new URLSearchParams(location.hash.slice(1)).get("token");
  if (given) {
    sessionStorage.setItem("token", given);
    history.replaceState(null, "", location.pathname); // The address bar may be on a projector.
  }
  return Boolean(given);
}

takeToken();
// The next run's address differs only in its fragment, which by itself loads nothing.
addEventListener("hashchange", () => takeToken() && location.reload());

export const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

async function send(method, path, body) {
  const response = await fetch(`/api/v1${path}`, {
    method,
    headers: { Authorization: `Bearer ${sessionStorage.getItem("token")}`, "Content-Type": "application/json" },
    body: body && JSON.stringify(body),
  });
  if (!response.ok) throw Object.assign(new Error((await response.json()).error), { status: response.status });
  return response;
}

export async function call(method, path, body) {
  const response = await send(method, path, body);
  return response.status === 204 ? null : response.json();
}

export const get = (path, query) => call("GET", query ? `${path}?${new URLSearchParams(query)}` : path);

// A browser takes "." and ".." for steps in the path, even when they are escaped. The server drops the space.
export const channelPath = (name) => `/channels/${encodeURIComponent(name.replace(/^\.\.?$/, "$& "))}`;

// EventSource cannot send a token, so this reads the stream itself. It is for what happens now: it does not resume.
export async function listen(onEvent) {
  for (;; await pause(RETRY_MS)) {
    try {
      const reader = (await send("GET", "/events")).body.pipeThrough(new TextDecoderStream()).getReader();
      for (let rest = "", chunk; !(chunk = await reader.read()).done; ) {
        const lines = (rest + chunk.value).split("\n");
        rest = lines.pop();
        for (const line of lines) if (line.startsWith("data: ")) onEvent(JSON.parse(line.slice(6)));
      }
    } catch {
      // Polling the state tells the user what is wrong.
    }
  }
}
