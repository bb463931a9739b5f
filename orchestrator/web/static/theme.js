// Light or dark: as the system says, until the operator chooses.

const KEY = "gridprobe.theme";
const system = matchMedia("(prefers-color-scheme: dark)");

export const isDark = () => document.documentElement.dataset.theme === "dark";

/** A colour of the style sheet, for what is drawn by script. */
export const colour = (name) =>
  getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

export function startTheme(toggle) {
  const apply = () => {
    const theme = localStorage.getItem(KEY) ?? (system.matches ? "dark" : "light");
    document.documentElement.dataset.theme = theme;
    toggle.textContent = isDark() ? "Light" : "Dark";
    toggle.ariaLabel = `Switch to the ${toggle.textContent.toLowerCase()} theme`;
    dispatchEvent(new Event("themechange"));
  };
  toggle.addEventListener("click", () => {
    localStorage.setItem(KEY, isDark() ? "light" : "dark");
    apply();
  });
  system.addEventListener("change", apply);
  apply();
}
