// @ts-check

/**
 * Replaces the figures with fresh ones, unless nobody is looking or some text
 * is selected.
 * @returns {Promise<void>}
 */
async function refresh() {
  const warning = /** @type {HTMLElement} */ (document.getElementById("stale"));
  if (document.hidden || String(getSelection())) return;
  try {
    const response = await fetch(location.href, {signal: AbortSignal.timeout(10000)});
    const fresh = new DOMParser().parseFromString(await response.text(), "text/html").querySelector("main");
    if (fresh) document.querySelector("main")?.replaceWith(fresh);
    warning.hidden = fresh !== null;
  } catch {
    warning.hidden = false;
  }
}

setInterval(refresh, 5000);
