import { createRequire } from "node:module";

import js from "@eslint/js";
import compat from "eslint-plugin-compat";
import globals from "globals";

const support = createRequire(import.meta.url)("@mdn/browser-compat-data");
const SAFARI = 15;
const PLAYER = ["client/**", "watch/**"];

// The plugin overlooks static members, such as `AbortSignal.any`.
const laterStatics = Object.entries(support.api).flatMap(([object, members]) =>
  Object.entries(members)
    .filter(([name, member]) => name.endsWith("_static") && !(parseFloat([member.__compat.support.safari].flat()[0].version_added) <= SAFARI))
    .map(([name]) => ({ object, property: name.replace(/_static$/, ""), message: `Safari ${SAFARI} lacks it.` })),
);

export default [
  { ignores: ["client/types"] },
  js.configs.recommended,
  { languageOptions: { globals: globals.browser } },
  // These hold the player to Safari's APIs, and tsconfig.player.json holds it to its language.
  { ...compat.configs["flat/recommended"], files: PLAYER, settings: { browsers: [`safari >= ${SAFARI}`, `ios_saf >= ${SAFARI}`], ignoreConditionalChecks: true } },
  { files: PLAYER, rules: { "no-restricted-properties": ["error", ...laterStatics] } },
  // Tests run in Node, and hand functions to the browser.
  { files: ["tests/**"], languageOptions: { globals: globals.node } },
];
