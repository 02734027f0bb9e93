import assert from "node:assert/strict";

import axe from "axe-core";

/** Fails if axe finds something serious or critical on the page as it is now. */
export async function assertAccessible(page, name) {
  // A script tag would break the console's content security policy.
  if (!(await page.evaluate(() => "axe" in window))) await page.evaluate(axe.source);
  const { violations } = await page.evaluate(() => window.axe.run({ resultTypes: ["violations"], preload: false }));
  const serious = violations.filter(({ impact }) => impact === "serious" || impact === "critical");
  const findings = serious.flatMap(({ id, nodes }) => nodes.map(({ target, failureSummary }) => `${id} at ${target}: ${failureSummary}`));
  assert.deepEqual(findings, [], `${name} is not accessible`);
}
