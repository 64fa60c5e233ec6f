// A toast goes by itself, and a banner stays until it is dismissed.

const [toastBox, bannerBox] = ["toast", "banner"].map((id) => document.getElementById(id));
let timer;

export const sentence = (text) => text[0].toUpperCase() + text.slice(1).replace(/\w$/, "$&.");

export function toast(text) {
  toastBox.textContent = text;
  toastBox.classList.add("shown");
  clearTimeout(timer);
  timer = setTimeout(() => toastBox.classList.remove("shown"), 1500 + 35 * text.length);
}

export function banner(text, failed = false) {
  bannerBox.firstElementChild.textContent = text;
  bannerBox.classList.toggle("failed", failed);
  bannerBox.hidden = !text;
}

bannerBox.lastElementChild.addEventListener("click", () => banner(""));
