// The OpenAPI document is good enough to generate a client from.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";

import { cluster } from "./cluster.js";
import { folder } from "./kit.js";

const tool = (name, ...args) => execFileSync(join(import.meta.dirname, "../node_modules/.bin", name), args, { stdio: "inherit", cwd: folder() });

const PROGRAM = `
import { Api, type NewRule } from "./Api.js";

// @ts-expect-error: a field has its type.
export const wrong: NewRule = { match: "a", record: "yes" };

export async function run(baseUrl: string) {
  const { api } = new Api({ baseUrl });
  await api.putRule("sport", { match: "sport/*", record: true, retention: "30d", backup: ["slate.mp4"] });
  const { data: rule } = await api.rule("sport");
  const isRecorded: boolean | null | undefined = rule.record;
  const { data: tried } = await api.dryRun({ set: [{ ...rule, record: !isRecorded }] });
  return [rule, tried.effects.filter(({ kind }) => kind === "stop").map(({ text }) => text)];
}`;

test("a generated client sets and reads a rule, and every field of a rule has its type", async (t) => {
  const [node] = await cluster(t, {});
  const document = await (await node.get("/api/v1/openapi.json")).json();
  const refusal = await (await node.get("/api/v1/rules/a", "PUT", { match: "a", unknown: 1 })).json();
  const { properties } = document.components.schemas.RuleFields;
  assert.deepEqual(Object.keys(properties).sort(), refusal.detail.split("it has ")[1].split(/, | and /).sort());
  assert.ok(Object.values(properties).every((field) => field.type || field.oneOf));

  const out = folder();
  for (const [name, text] of Object.entries({ "openapi.json": JSON.stringify(document), "main.ts": PROGRAM, "package.json": '{"type": "module"}' })) writeFileSync(join(out, name), text);
  tool("swagger-typescript-api", "generate", "--path", join(out, "openapi.json"), "--output", out, "--silent");
  tool("tsc", "--strict", "--target", "es2022", "--module", "nodenext", join(out, "main.ts"));
  const rule = { name: "sport", origin: "api", match: "sport/*", record: true, retention: "30d", backup: ["slate.mp4"] };
  assert.deepEqual(await (await import(join(out, "main.js"))).run(node.admin), [rule, ["sport/*: stops recording"]]);
});
