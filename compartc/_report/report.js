// A button on each formula and table copies its LaTeX.
async function copy(text) {
  try {
    await navigator.clipboard.writeText(text);
    return true;
  } catch {
    // Some browsers have no clipboard API for a local file.
    const area = document.body.appendChild(document.createElement("textarea"));
    area.value = text;
    area.style.position = "fixed";
    area.style.top = "0";
    area.select();
    const copied = document.execCommand("copy");
    area.remove();
    return copied;
  }
}

const hint = document.querySelector("header").appendChild(document.createElement("p"));
hint.textContent = "Each formula and table has a button that copies its LaTeX.";
hint.className = "remark hint";

for (const display of document.querySelectorAll("[data-latex]")) {
  const button = display.appendChild(document.createElement("button"));
  button.className = "copy";
  button.textContent = "Copy LaTeX";
  button.addEventListener("click", async () => {
    button.textContent = (await copy(display.dataset.latex)) ? "Copied" : "Could not copy";
    setTimeout(() => (button.textContent = "Copy LaTeX"), 1500);
  });
}
