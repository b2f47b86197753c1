// An Uno under simavr: board ELF RATE_HZ COLUMNS < rows of int16.
//
// One column is millivolts on A0, and six are the counts of an MPU-6050. What the UART sends goes to
// standard output. A byte is sent to it each second, and each lighting of the LED is timed on
// standard error.
#include <simavr/avr_adc.h>
#include <simavr/avr_ioport.h>
#include <simavr/avr_twi.h>
#include <simavr/avr_uart.h>
#include <simavr/sim_elf.h>
#include <stdio.h>
#include <stdlib.h>

enum { HZ = 16000000, MPU = 0x68, DATA = 0x3B, POWER = 0x6B, ASLEEP = 0x40 };
static avr_t *avr;
static uint8_t registers[256] = {[POWER] = ASLEEP}, latched[256], at, selected, has_address;

static avr_irq_t *irq(uint32_t device, int line) { return avr_io_getirq(avr, device, line); }

static void on_byte(avr_irq_t *_, uint32_t byte, void *__) { putchar(byte); }

static void on_led(avr_irq_t *_, uint32_t lit, void *__) {
  if (lit) fprintf(stderr, "led %.3f\n", (double)avr->cycle / HZ);
}

static void on_bus(avr_irq_t *_, uint32_t value, void *__) {
  avr_twi_msg_irq_t bus = {.u.v = value};
  avr_irq_t *answer = irq(AVR_IOCTL_TWI_GETIRQ(0), TWI_IRQ_INPUT);
  if (bus.u.twi.msg & TWI_COND_STOP) selected = 0;
  if (bus.u.twi.msg & TWI_COND_START) {
    selected = bus.u.twi.addr >> 1 == MPU ? bus.u.twi.addr : 0;
    has_address = 0;
    for (int n = 0; n < 256; n++) latched[n] = registers[n];
    if (selected) avr_raise_irq(answer, avr_twi_irq_msg(TWI_COND_ACK, selected, 1));
  }
  if (selected && bus.u.twi.msg & TWI_COND_WRITE) {
    avr_raise_irq(answer, avr_twi_irq_msg(TWI_COND_ACK, selected, 1));
    if (has_address++) registers[at++] = bus.u.twi.data;
    else at = bus.u.twi.data;
  }
  if (selected && bus.u.twi.msg & TWI_COND_READ)
    avr_raise_irq(answer, avr_twi_irq_msg(TWI_COND_READ, selected, latched[at++]));
}

static void measure(const int16_t *row, int columns) {
  if (columns == 1) return avr_raise_irq(irq(AVR_IOCTL_ADC_GETIRQ, ADC_IRQ_ADC0), row[0]);
  int is_set_up = !(registers[POWER] & ASLEEP) && registers[0x1B] == 0x18 && registers[0x1C] == 0x18;
  for (int column = 0; is_set_up && column < 6; column++) {
    uint8_t *word = registers + DATA + 2 * (column + (column > 2));
    word[0] = row[column] >> 8, word[1] = row[column];
  }
}

static void be_quiet(avr_t *_, const int level, const char *format, va_list values) {}

int main(int count, char **arguments) {
  static elf_firmware_t firmware;
  avr_global_logger_set(be_quiet);
  if (count != 4 || elf_read_firmware(arguments[1], &firmware)) return 1;
  avr = avr_make_mcu_by_name("atmega328p");
  avr_init(avr);
  avr_load_firmware(avr, &firmware);
  avr->frequency = HZ, avr->vcc = avr->avcc = avr->aref = 5000;
  uint32_t flags = 0, uart = AVR_IOCTL_UART_GETIRQ('0');
  avr_ioctl(avr, AVR_IOCTL_UART_SET_FLAGS('0'), &flags);
  avr_irq_register_notify(irq(uart, UART_IRQ_OUTPUT), on_byte, NULL);
  avr_irq_register_notify(irq(AVR_IOCTL_IOPORT_GETIRQ('B'), 5), on_led, NULL);
  avr_irq_register_notify(irq(AVR_IOCTL_TWI_GETIRQ(0), TWI_IRQ_OUTPUT), on_bus, NULL);

  int16_t row[6];
  long rate_hz = atol(arguments[2]), columns = atol(arguments[3]);
  for (long number = 0; fread(row, 2, columns, stdin) == columns; number++) {
    measure(row, columns);
    if (number % rate_hz == rate_hz / 2) avr_raise_irq(irq(uart, UART_IRQ_INPUT), 'L');
    while (avr->cycle < (number + 0.5) * HZ / rate_hz)
      if (avr_run(avr) >= cpu_Done) return 2;
  }
  return 0;
}
