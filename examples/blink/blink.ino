// Sends a force sensor on A0, and blinks at each contact that comes back down the same port:
//
//   streamgait run /dev/ttyUSB0 --to 'serial:///dev/ttyUSB0?format=byte' --only heel_strike
//
// To blink as the foot lands, and not some 20 ms after, end that line with
//
//   --ahead 100 --cue-lead 0 --only strike_forecast

const unsigned long PERIOD_US = 5000, BLINK_US = 80000;
unsigned long due_us, lit_us;

void setup() {
  Serial.begin(115200);
  pinMode(LED_BUILTIN, OUTPUT);
  due_us = micros();
}

void loop() {
  if (Serial.read() >= 0) {
    digitalWrite(LED_BUILTIN, HIGH);
    lit_us = micros();
  }
  if (micros() - lit_us > BLINK_US) digitalWrite(LED_BUILTIN, LOW);

  if ((long)(micros() - due_us) < 0) return;
  Serial.print("time_us:");
  Serial.print(due_us);
  Serial.print(",left_force:");
  Serial.println(analogRead(A0));
  due_us += PERIOD_US;
}
