const assert = require("node:assert/strict");
const { once } = require("node:events");
const { Client } = require("pg");

async function main(connectionString) {
  const client = new Client({ connectionString, statement_timeout: 9000 });
  await client.connect();
  const value = async (query) => Object.values((await client.query(query)).rows[0])[0];
  const changeBackend = async () => {
    const first = await value("SELECT pg_backend_pid()");
    while (first === (await value("SELECT pg_backend_pid()")));
  };
  const setting = (name) =>
    value({ name: "setting", text: "SELECT current_setting($1)", values: [name] });

  for (const tenant of ["one", "twö"]) {
    await client.query("SELECT set_config($1, $2, false)", ["app.tenant", tenant]);
    await changeBackend();
    assert.equal(await setting("app.tenant"), tenant);
    assert.equal(await setting("statement_timeout"), "9s");
  }

  await client.query("LISTEN news");
  const heard = once(client, "notification");
  const sender = new Client({ connectionString });
  await sender.connect();
  await sender.query("NOTIFY news, 'hello'");
  console.log((await heard)[0].payload);
  await client.query("UNLISTEN news");
  await changeBackend();
  await Promise.all([client.end(), sender.end()]);
}

main(process.argv[2]);
