// One question at a time, in a modal dialog.

import { h } from "../dom.js";

/** Resolves to what was typed in the field, or to null if the operator declines. */
export function ask({ title, text, field, action, problem }) {
  const { label, ...attributes } = field;
  const input = h("input", { autocomplete: "off", ...attributes });
  const confirm = (event) => {
    event.preventDefault();
    dialog.close("confirmed");
  };
  const dialog = h(
    "dialog",
    { "aria-label": title },
    h(
      "form",
      { onsubmit: confirm },
      h("h2", title),
      h("p", text),
      problem && h("p.error", { role: "alert" }, problem),
      h("label", label, input),
      h(
        "div.actions",
        h("button", { type: "button", onclick: () => dialog.close() }, "Cancel"),
        h("button.primary", action),
      ),
    ),
  );
  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.addEventListener("close", () => {
      dialog.remove();
      resolve(dialog.returnValue ? input.value : null);
    });
  });
}
