"use strict";
const ASK_EVERY = 2000, SILENT_AFTER = 7000;
const banner = document.getElementById("stale");
// The address may hold a password, which fetch refuses.
const news = new URL(document.body.dataset.news, location.origin + location.pathname);
// Only differences of the device's own clock are used, since it may be set wrongly.
let asked = Date.now() - performance.now(), ordersEnd = endOfOrders(asked), isSignedOut = false, touched = 0;

function endOfOrders(since) {
  const left = document.getElementById("order")?.dataset.secondsLeft;
  return left === undefined ? Infinity : since + 1000 * left;
}

function judge() {
  const age = Date.now() - asked, silent = age > SILENT_AFTER;
  const span = age < 120000 ? `${Math.round(age / 1000)} seconds` : `${Math.round(age / 60000)} minutes`;
  const words = isSignedOut
    ? "This page is out of date, because you are signed out. Reload it, and sign in."
    : `This page is out of date: Skerry has not answered for ${span}. Run the plant by its own rule.`;
  banner.hidden = !silent;
  if (silent && banner.textContent !== words) banner.textContent = words;
  document.body.classList.toggle("stale", silent);
  const orders = document.getElementById("orders");
  if (orders && (silent || Date.now() >= ordersEnd)) {
    orders.className = "status warning";
    orders.textContent = silent ? "No orders are known." : "The orders have ended. Asking for new ones.";
  }
}

// A form that is open is left as it is. Any other folded text stays unfolded.
function replace(part, fresh) {
  if (!fresh || part.querySelector("details[open] form")) return;
  const open = [...part.querySelectorAll("details[open]")].map(each => each.textContent);
  for (const each of fresh.querySelectorAll("details")) each.open = open.includes(each.textContent);
  if (part.innerHTML === fresh.innerHTML && part.id !== "order") return;
  const controls = "a, button, summary", focused = part.contains(document.activeElement) && document.activeElement;
  part.replaceWith(fresh);
  if (focused) [...fresh.querySelectorAll(controls)].find(each => isSame(each, focused))?.focus({ preventScroll: true });
}

function isSame(one, other) {
  return (one.form ?? one).outerHTML === (other.form ?? other).outerHTML;
}

async function refresh() {
  const began = Date.now();
  try {
    const reply = await fetch(news, { headers: { "X-Refresh": "1" }, signal: AbortSignal.timeout(5000) });
    const page = new DOMParser().parseFromString(await reply.text(), "text/html");
    isSignedOut = reply.status === 401;
    // A button is not taken from under a finger.
    if (reply.ok && page.getElementById("time") && Date.now() - touched > 1000) {
      for (const part of document.querySelectorAll("[data-live]")) replace(part, page.getElementById(part.id));
      document.title = page.title;
      asked = began;
      ordersEnd = endOfOrders(began);
    }
  } catch {
    // The banner says so when the silence has lasted.
  }
  judge();
  setTimeout(refresh, ASK_EVERY);
}

document.addEventListener("pointerdown", event => { if (event.target.closest("a, button")) touched = Date.now(); });
// An action is answered when its orders stand, which takes a moment. A second press must not repeat it.
document.addEventListener("submit", event => {
  const button = event.submitter;
  if (button && event.target.method === "post") {
    button.disabled = true;
    setTimeout(() => { button.disabled = false; }, 20000);
  }
});
document.addEventListener("visibilitychange", judge);
setInterval(judge, 250);
setTimeout(refresh, ASK_EVERY);
// A screen that is left alone should not go on showing what was done long ago.
setTimeout(() => document.querySelector("#outcome.good")?.remove(), 60000);
