// An SMSC or an ESME made of the npm package `smpp`, which does all of its reading and writing. `node_peer.py` drives it.
//
//   node node_peer.js smsc        listens on loopback, and prints its port
//   node node_peer.js esme PORT   connects to that port on loopback
//
// It prints each PDU that comes as a line of JSON, and answers every request. Each line of its input is a PDU to send,
// with the package's own names for the fields. In both directions, octets are written as {"hex": "..."}.
"use strict";

const readline = require("node:readline");
const smpp = require("smpp");

const HOST = "127.0.0.1";
const REFUSED_NUMBER = "447700900999";
const SUBMITS = ["submit_sm", "submit_multi", "data_sm"];

// Ids have letters in them, so that they differ in the two bases and in the two cases.
let nextId = 0xabc001;
let sender = null;

function print(value) {
  const octetsAsHex = (_, part) => (part?.type === "Buffer" ? { hex: Buffer.from(part.data).toString("hex") } : part);
  console.log(JSON.stringify(value, octetsAsHex));
}

function responseFields(pdu) {
  if (pdu.command.startsWith("bind_")) {
    return { system_id: "node" };
  }
  if (pdu.command === "query_sm") {
    return { message_id: pdu.message_id, final_date: new Date(), message_state: smpp.MESSAGE_STATE.DELIVERED };
  }
  if (!SUBMITS.includes(pdu.command)) {
    return {};
  }
  if (pdu.destination_addr === REFUSED_NUMBER) {
    return { command_status: smpp.ESME_RINVDSTADR };
  }
  return { message_id: (nextId++).toString(16) };
}

function serve(session) {
  session.on("error", (error) => print({ command: "error", message: error.message }));
  session.on("pdu", (pdu) => {
    if (pdu.isResponse()) {
      print(pdu);
      return;
    }
    if (pdu.command === "bind_receiver" || pdu.command === "bind_transceiver") {
      sender = session;
    }
    const fields = responseFields(pdu);
    session.send(pdu.response(fields));
    print({ ...pdu, given_id: fields.message_id });
  });
}

const [role, port] = process.argv.slice(2);
if (role === "smsc") {
  const server = smpp.createServer(serve);
  server.listen(0, HOST, () => print({ command: "ready", port: server.address().port }));
} else {
  sender = smpp.connect({ host: HOST, port: Number(port) }, () => print({ command: "ready", port: Number(port) }));
  serve(sender);
}

const input = readline.createInterface({ input: process.stdin });
input.on("line", (line) => {
  const hexAsOctets = (_, part) => (part?.hex === undefined ? part : Buffer.from(part.hex, "hex"));
  const { command, ...fields } = JSON.parse(line, hexAsOctets);
  sender.send(new smpp.PDU(command, fields));
});
input.on("close", () => process.exit());
