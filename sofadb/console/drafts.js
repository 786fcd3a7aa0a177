// Unsaved edits as `{rev, text, saved}`, by document. They outlast a change of view or an expired login.

export const drafts = new Map();

addEventListener("beforeunload", (event) => {
  if (drafts.size) event.preventDefault();
});
