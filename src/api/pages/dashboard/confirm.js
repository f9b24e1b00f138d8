// Asking before an action.

/**
 * @typedef {object} Question
 * @property {string} title
 * @property {Child[]} text
 * @property {string} yes
 * @property {string} [no]
 * @property {boolean} [isFinal] The action cannot be undone.
 * @property {() => Promise<unknown>} act
 */

/** @param {Question} question */
function confirmThen({ title, text, yes: label, no = "Cancel", isFinal, act }) {
  const dialog = /** @type {HTMLDialogElement} */ (byId("confirm"));
  const [yes, failure] = [/** @type {HTMLButtonElement} */ (byId("confirm-yes")), byId("confirm-error")];
  show("confirm-title", title);
  // Anew, so that no choice is left over from the last question.
  byId("confirm-text").replaceChildren(el("div", ...text));
  show("confirm-yes", label);
  show("confirm-no", no);
  yes.className = isFinal ? "danger" : "primary";
  failure.hidden = true;
  byId("confirm-no").onclick = () => dialog.close();
  yes.onclick = async () => {
    yes.disabled = true;
    try {
      await act();
      dialog.close();
    } catch (error) {
      failure.textContent = messageOf(error);
      failure.hidden = false;
    }
    yes.disabled = false;
    refreshNow();
  };
  dialog.showModal();
}
