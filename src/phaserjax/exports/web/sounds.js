// What the players of a page share.
"use strict";

// A player tells the page when it starts, and any other one then stops.
const STARTED = "playerstarted";

/** The sound in one of the page's audio elements. */
function decoded(context, audio) {
  const text = atob(audio.src.slice(audio.src.indexOf(",") + 1));
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  return context.decodeAudioData(bytes.buffer);
}
