// Swaps in a fresh drawing of the page, and says so when there is none.
const PERIOD_MS = 2000;
const PATIENCE_MS = 10000;

async function refresh() {
  let fresh = null;
  try {
    const response = await fetch(location.href, { signal: AbortSignal.timeout(PATIENCE_MS) });
    if (response.ok) fresh = new DOMParser().parseFromString(await response.text(), "text/html");
  } catch {
    // The banner reports it.
  }
  document.getElementById("stale").hidden = fresh !== null;
  document.title = fresh?.title ?? "DISCO: no answer";
  // A reader who is copying some text keeps it.
  if (fresh && getSelection().isCollapsed) document.querySelector("main").replaceWith(fresh.querySelector("main"));
  setTimeout(refresh, PERIOD_MS);
}

setTimeout(refresh, PERIOD_MS);
