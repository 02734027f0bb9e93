// The settings. They are the browser's own lists, which every keyboard, phone and screen reader knows.

import { element, iconButton, setText } from "./elements.js";

/** @type {[import("../play.js").Setting, string][]} */
const SETTINGS = [["quality", "Quality"], ["audio", "Audio"], ["captions", "Captions"]];

/**
 * @param {HTMLElement} root
 * @param {import("./session.js").Session} session
 * @param {{ isOpen(): boolean, toggle(): void }} stats
 * @param {() => void} changed
 */
export function settingsMenu(root, session, stats, changed) {
  const lists = SETTINGS.map(([setting, name]) => {
    const select = element("select", { "aria-label": name });
    select.onchange = () => session.choose(setting, select.value);
    return { setting, select, row: element("label", {}, name, select) };
  });
  const showsStats = element("input", { type: "checkbox" });
  showsStats.onchange = stats.toggle;
  const hint = element("p", {}, "Rewind, quality, languages and captions need HLS, which does not play here.");
  const panel = element("div", { class: "weir-menu", role: "group", "aria-label": "Settings", hidden: "" }, ...lists.map(({ row }) => row), element("label", {}, "Statistics", showsStats), hint);
  const opener = iconButton("settings", "Settings", () => (isOpen ? close() : open()));
  let isOpen = false;

  function open() {
    isOpen = true;
    // Layers come and go with the streamer's link.
    session.refreshOffer();
    changed();
    (lists.find(({ row }) => !row.hidden)?.select ?? showsStats).focus();
  }

  function close() {
    if (panel.matches(":focus-within")) opener.focus();
    isOpen = false;
    changed();
  }

  function render() {
    // It comes back after a reconnection, but not with the next show.
    isOpen &&= session.hasMedia || session.state.endsWith("connecting");
    panel.hidden = !isOpen || !session.hasMedia;
    root.classList.toggle("weir-menu-open", !panel.hidden);
    opener.setAttribute("aria-expanded", String(!panel.hidden));
    if (panel.hidden) return;
    for (const { setting, select, row } of lists) {
      const choices = session.choices(setting);
      row.hidden = choices.length === 0;
      // An open list closes when it is changed.
      if (select.length !== choices.length) select.replaceChildren(...choices.map(({ id }) => element("option", { value: id })));
      choices.forEach(({ label }, index) => setText(select.options[index], label));
      const index = Math.max(0, choices.findIndex(({ id }) => id === session.chosen[setting]));
      if (select.dataset.index !== `${index}/${choices.length}`) select.selectedIndex = index;
      select.dataset.index = `${index}/${choices.length}`;
    }
    showsStats.checked = stats.isOpen();
    hint.hidden = !session.lacksHls;
  }
  return { element: panel, opener, render, close, isOpen: () => isOpen };
}
