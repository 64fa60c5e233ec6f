// Requests to the server. Paths are relative, so each carries the token in the page's address.

export class Refusal extends Error {
  /** `status` is 0 if the server did not answer at all. */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

export async function request(path, body) {
  const headers = { "Content-Type": "application/json" };
  const options = body && { method: "POST", headers, body: JSON.stringify(body) };
  const response = await fetch(path, options).catch(() => {
    throw new Refusal(0, "The server has stopped.");
  });
  if (!response.ok) throw new Refusal(response.status, await response.text());
  return response;
}

export const json = async (path, body) => (await request(path, body)).json();
export const bytes = async (path) => (await request(path)).arrayBuffer();
