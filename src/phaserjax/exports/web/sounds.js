// What the players of a page share.
"use strict";

// A player tells the page when it starts, and any other one then stops.
const STARTED = "playerstarted";
let lastPlayer = null;

function announceStart(player) {
  lastPlayer = player;
  document.dispatchEvent(new CustomEvent(STARTED, { detail: player }));
}

function isPlayKey(event) {
  const hasModifier = event.ctrlKey || event.metaKey || event.altKey || event.shiftKey;
  return event.key.toLowerCase() === "p" && !(hasModifier || event.repeat || event.defaultPrevented);
}

/** The section that P is for: the one that plays, or has the focus, or played last, or is first. */
function playerFor({ target }) {
  if (lastPlayer?.isPlaying) return lastPlayer.root;
  return target.closest("#player, #live") ?? lastPlayer?.root ?? document.querySelector("#player, #live");
}

/** The sound in one of the page's audio elements. */
function decoded(context, audio) {
  const text = atob(audio.src.slice(audio.src.indexOf(",") + 1));
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  return context.decodeAudioData(bytes.buffer);
}
