// A range such as "the last hour" means another time to whoever opens the link later. So the address
// gets the times that are shown, and this tab alone remembers what was asked for.

/**
 * What was asked for here, which survives a reload but is no part of a copied link.
 * @param {URLSearchParams} given Those of the address.
 */
export function unpinned(given) {
  const asked = new URLSearchParams(given);
  for (const [edge, text] of Object.entries(history.state?.asked ?? {})) asked.set(edge, text);
  return asked;
}

/**
 * @param {string} url With the times that are shown.
 * @param {{ start: string, end?: string }} asked
 */
export const pin = (url, asked) => history.replaceState({ asked }, "", url);
